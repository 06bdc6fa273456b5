"""The solver's state goes through the store and comes back whole."""

import numpy as np

from muffin_task.operators.tiling import Tiling
from muffin_task.runtime.records import as_state, from_state
from muffin_task.runtime.share import Share
from muffin_task.runtime.state import ByBand
from muffin_task.runtime.store import Store
from muffin_task.sky.components import Components
from muffin_task.solver.state import Rounds, SolverState, empty_sky
from tests.simulated import galaxy, observe
from tests.solver.observations import observation_of


def test_a_state_is_stored_by_band_and_restored(tmp_path):
    observation = observation_of(*observe(galaxy(3), 0.01)[:2])
    state = SolverState.blank(observation, white=None)
    state.components = Components.at([[3.5, 4]], np.ones((3, 1)), [[1, 2, 0.5]])
    state.diffuse = empty_sky(
        observation, Tiling.of((64, 64), [np.s_[0:8, 0:8], np.s_[32:64, 40:64]])
    )
    state.rounds = Rounds(state.diffuse.atlas + 1, state.outline, is_bold=True)
    stored = as_state(state)
    assert isinstance(stored["noise"]["levels"], ByBand)
    assert not isinstance(stored["flux_noise"], ByBand)
    store = Store(tmp_path, Share(3), 2)
    store.write(stored)
    restored = from_state(SolverState, store.read()[1])
    assert restored.diffuse.tiling == state.diffuse.tiling
    assert (restored.white, restored.balance, restored.rounds.error) == (None, None, np.inf)
    np.testing.assert_array_equal(restored.rounds.fitted, state.rounds.fitted)
    np.testing.assert_equal(vars(restored.components), vars(state.components))

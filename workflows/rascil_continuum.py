"""RASCIL's continuum imaging pipeline with MUFFIN as its minor cycle, one band for each channel.

python workflows/rascil_continuum.py obs.ms --imsize 256 --cell 3 --out result
"""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np
from distributed import Client
from rascil.workflows import (
    continuum_imaging_skymodel_list_rsexecute_workflow,
    weight_list_rsexecute_workflow,
)
from rascil.workflows.rsexecute.execution_support.rsexecute import rsexecute

import muffin_task.rascil
from muffin_task.rascil.cluster import local_client

try:  # before RASCIL 1.0
    from rascil.processing_components import (
        convert_blockvisibility_to_stokesI as convert_visibility_to_stokesI,
    )
    from rascil.processing_components import (
        create_blockvisibility_from_ms as create_visibility_from_ms,
    )
    from rascil.processing_components import (
        create_image_from_visibility,
        export_image_to_fits,
        image_gather_channels,
    )
except ImportError:
    from ska_sdp_func_python.image import image_gather_channels
    from ska_sdp_func_python.imaging import create_image_from_visibility
    from ska_sdp_func_python.visibility import convert_visibility_to_stokesI

    try:
        from ska_sdp_datamodels.visibility import create_visibility_from_ms
    except ImportError:  # it moved there after RASCIL 1.0
        from rascil.processing_components import create_visibility_from_ms

    def export_image_to_fits(image: Any, path: str) -> None:
        image.image_acc.export_to_fits(path)


muffin_task.rascil.install()


def parser(description: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("ms")
    options.add_argument("--out", required=True)
    options.add_argument("--imsize", type=int, default=256)
    options.add_argument("--cell", type=float, required=True, help="in arcseconds")
    options.add_argument("--robust", type=float, default=0.0)
    options.add_argument("--nmajor", type=int, default=3)
    options.add_argument(
        "--workers", type=int, default=0, help="of a local Dask cluster; 0 for none"
    )
    options.add_argument("--scheduler", help="the address of a running Dask cluster to use instead")
    return options


def prepare(options: argparse.Namespace) -> tuple[list[Any], list[Any]]:
    """Weighted Stokes I visibilities and an empty image, for each channel."""
    if options.scheduler:
        rsexecute.set_client(use_dask=True, client=Client(options.scheduler))
    elif options.workers:
        rsexecute.set_client(use_dask=True, client=local_client(options.workers))
    else:
        rsexecute.set_client(use_dask=False)
    windows = map(convert_visibility_to_stokesI, create_visibility_from_ms(options.ms))
    # isel would lose a part of the later generation's Visibility.
    channels = [vis for w in windows for _, vis in w.groupby("frequency", squeeze=False)]
    cell = np.radians(options.cell / 3600)
    models = [
        create_image_from_visibility(
            vis, npixel=options.imsize, cellsize=cell, override_cellsize=False
        )
        for vis in channels
    ]
    weighted = weight_list_rsexecute_workflow(
        channels, models, weighting="robust", robustness=options.robust
    )
    return rsexecute.persist(weighted), models


def run_pipeline(channels: list[Any], models: list[Any], prefix: str, **keywords: Any) -> None:
    graph = continuum_imaging_skymodel_list_rsexecute_workflow(
        channels, models, context="ng", restored_output="list", **keywords
    )
    residuals, restored, skies = rsexecute.compute(graph, sync=True)
    write([residual for residual, _ in residuals], f"{prefix}.residual.fits")
    write(restored, f"{prefix}.image.fits")
    write([sky.image for sky in skies], f"{prefix}.model.fits")


def write(images: Sequence[Any], path: str) -> None:
    export_image_to_fits(image_gather_channels(list(images)), path)


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    run_pipeline(*prepare(arguments), arguments.out, algorithm="muffin", nmajor=arguments.nmajor)
    rsexecute.close()

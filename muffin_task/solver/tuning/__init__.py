"""The paper's self-tuning of μ and γ."""

"""
Your own sampler
================

The log-likelihood is a plain JAX function, so any sampler can use it. Here NumPyro samples it, with
priors of our own choice.
"""

import jax
import matplotlib.pyplot as plt
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxprop as jp

jax.config.update("jax_enable_x64", True)
analysis = jp.Analysis(data="ams02-2014", min_energy=50)
held = {"spectral_index": 2.2, "background_norm": 0.01625, "background_index": 3.29}


def posterior() -> None:
    values = {
        "r_star": numpyro.sample("r_star", distributions.Uniform(40, 100)),
        "efficiency": numpyro.sample("efficiency", distributions.Uniform(0, 1)),
    }
    numpyro.factor("ams02", analysis.log_likelihood(values | held))


kernel = NUTS(posterior, init_strategy=init_to_value(values={"r_star": 65.0, "efficiency": 0.65}))
sampler = MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
sampler.run(jax.random.PRNGKey(0))
sampler.print_summary()

draws = sampler.get_samples()
figure, axes = plt.subplots(figsize=(5, 4), layout="constrained")
axes.plot(draws["r_star"], draws["efficiency"], ".")
axes.set(xlabel="$r_*$ [pc]", ylabel=r"Efficiency $\eta$")
figure.savefig("own_sampler.png", dpi=150)

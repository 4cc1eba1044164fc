"""
A figure and a table for a paper
================================

This fits Geminga's positrons together with HAWC's halo. It draws both spectra with their 68% bands,
and makes a table with a profile interval and some derived quantities.
"""

import jax

import jaxprop as jp

jax.config.update("jax_enable_x64", True)
model = jp.preset("geminga").replace(history=jp.SpinDown())
data = ["ams02-2021", "hawc-geminga-theta"]
# A free e_max would end on its bound of 5 PeV, and every error would then need a profile.
analysis = jp.Analysis(model, data, free=["d_inner"], fix={"e_max": 5e6})
result = jp.fit(analysis, starts=1)
jp.plot_spectrum(result, unit="TeV").savefig("figure_and_table.png", dpi=110)

table = jp.compare(
    {"Geminga": result}, profiles=[jp.profile(result, "r_star")], derived=["d_inner", "pair_energy"]
)
print(table)
print(table.to_latex())

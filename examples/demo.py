"""Estimate four effects in the Sachs protein data, by the paper's method and by the robust one."""

import math
import warnings

import jaxci

PAIRS = [("Raf", "Mek"), ("Mek", "Raf"), ("Erk", "Akt"), ("PKC", "P38")]

# The printed text explains the violated assumptions, so the warnings would only repeat it.
warnings.simplefilter("ignore", jaxci.AssumptionWarning)
data = jaxci.datasets.sachs()

print("How much does one protein affect another? Sachs et al. (2005) measured 11 in 853 cells.")
print("We assume that PKA is upstream of the rest. The graph among the other ten is unknown.")

print("\n1. The paper's method tests every effect size under every causal ordering.\n")
paper = jaxci.fit(data, covariates=["PKA"])
print(paper.regions(PAIRS))

print("\n2. Those regions cannot be trusted, because the data violate the method's assumptions.\n")
check = paper.check()
smallest, largest = check.variances.idxmin(), check.variances.idxmax()
print("The method infers the direction of an effect by assuming equal error variances. But the")
print(
    f"fitted variances run from {check.variances[smallest]:,.0f} for {smallest} to "
    f"{check.variances[largest]:,.0f} for {largest}, and the errors have heavy tails."
)
print("As a result, it puts Mek before Raf, although Raf is known to activate Mek.")
print("jaxci.fit warns about both the unequal variances and the heavy tails.")

print("\n3. The robust method assumes nothing about the variances. It uses what we know about the")
print("ordering: Raf comes before Mek, and Mek before Erk. The others can come anywhere.\n")
cascade = jaxci.Knowledge(tiers=[["Raf"], ["Mek"], ["Erk"]])
robust = jaxci.fit(data, jaxci.Robust(math.inf), covariates=["PKA"], knowledge=cascade)
print(robust.regions(PAIRS))
print("\n{0} ∪ [a, b] means that either there is no effect, or it lies between a and b.")
n_sets = len(robust.adjustments("Raf", "Mek").to_frame())
robustness = robust.confounding("Raf", "Mek").robustness_value
print(f"The effect of Raf on Mek is positive under all {n_sets} possible adjustment sets, unless")
print(f"hidden confounders explain {robustness:.0%} of the residual variance of both proteins.")
print("A few extreme cells carry much of the evidence, so the 95% level is only approximate.")

print("\nFor a table of your own, see docs/real-tables.md, or run .venv/bin/jaxci --help.")

"""What the Sachs protein data say of four effects, by the paper's method and by the robust one."""

import math
import warnings

import jaxci

PAIRS = [("Raf", "Mek"), ("Mek", "Raf"), ("Erk", "Akt"), ("PKC", "P38")]

# The text below explains what the warnings would say.
warnings.simplefilter("ignore", jaxci.AssumptionWarning)
data = jaxci.datasets.sachs()

print("How much does one protein act on another? Sachs et al. (2005) measured 11 in 853 cells.")
print("We take PKA to be upstream of the rest, and assume no graph among the other ten.")

print("\n1. The paper's method tests every effect size under every causal ordering.\n")
paper = jaxci.fit(data, covariates=["PKA"])
print(paper.regions(PAIRS))

print("\n2. These data cannot support those regions.\n")
check = paper.check()
least, greatest = check.variances.idxmin(), check.variances.idxmax()
print("The method reads directions from the error variances, which it assumes to be equal. But the")
print(
    f"fitted ones run from {check.variances[least]:,.0f} for {least} to "
    f"{check.variances[greatest]:,.0f} for {greatest}, and the errors have heavy tails."
)
print("So it puts Mek before Raf, although Raf is known to activate Mek. jaxci.fit warns of this.")

print("\n3. The robust method assumes nothing of the variances. It takes the order from what is")
print("known, here the cascade from Raf through Mek to Erk, and leaves the rest open.\n")
cascade = jaxci.Knowledge(tiers=[["Raf"], ["Mek"], ["Erk"]])
robust = jaxci.fit(data, jaxci.Robust(math.inf), covariates=["PKA"], knowledge=cascade)
print(robust.regions(PAIRS))
print("\n{0} ∪ [a, b] means that either there is no effect, or it lies between a and b.")
sets = len(robust.adjustments("Raf", "Mek").to_frame())
share = robust.confounding("Raf", "Mek").robustness_value
print(f"Raf → Mek is positive under all {sets} possible adjustment sets. It stays so unless")
print(f"hidden confounders explain {share:.0%} of the residual variance of both proteins.")
print("A few extreme cells carry much of the evidence, so these levels are only approximate.")

print("\nFor a table of your own, see docs/real-tables.md, or run .venv/bin/jaxci --help.")

"""Average Antarctic temperature over 100,000, 10,000 and 1,000 years, from irregular samples.

Data: the EPICA Dome C ice core; Jouzel and others (2007), Science 317, 793-797. The picture goes to
the path given, if there is one.
"""

import sys

import jssm

summary = jssm.multiscale.summarise(jssm.datasets.dome_c(), [100_000, 10_000, 1_000])
print(f"{summary.fit.status}, log-likelihood {summary.fit.loglik:.2f}\n")
print(summary.tables[1].round(3))

# The record ends 1,662 years into the last interval, and its sd shows it.
finest = summary.tables[3]
print(f"\n{(finest['count'] == 0).sum()} of {len(finest)} millennia hold no sample.")
print(f"The first 100 average {finest['mean'].iloc[:100].mean():.3f}, as in the first row.")

figure = summary.plot()
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=90)

"""Draw the correlations that a tree, a coloured tree and a two-parent graph imply for 144 leaves.

The first is Example 5 of Högn and Czado. The picture goes to the path given, if there is one.
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

from jssm import multiscale

jax.config.update("jax_enable_x64", True)

branching, ones = (4, 6, 6), {"root_var": 1.0, "scale_vars": [1.0, 1.0, 1.0]}
models = {
    "Tree, white noise": multiscale.Tree.regular(branching, obs_var=1.0, **ones),
    "Tree, coloured noise": multiscale.Tree.regular(
        branching,
        obs_var=0.0,
        scale_transitions=[None, 0.6, 0.6],
        noise_var=1.0,
        noise_transition=0.5,
        **ones,
    ),
    "Two-parent graph": multiscale.Graph.regular(branching, obs_var=1.0, **ones),
}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), layout="constrained", sharey=True)
print("correlation of neighbouring leaves   least   most")
for panel, (name, model) in zip(axes, models.items(), strict=True):
    cov = np.asarray(multiscale.covariance(model))
    correlation = cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
    neighbours = np.diag(correlation, 1)
    print(f"{name:35} {neighbours.min():6.2f} {neighbours.max():6.2f}")
    image = panel.imshow(correlation, vmin=0, vmax=1)
    panel.set(title=name, xlabel="leaf")
axes[0].set_ylabel("leaf")
figure.colorbar(image, ax=axes, shrink=0.85, label="correlation")
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=90)

"""How well fit_model_bias recovers three errors planted in Lorenz-96, for docs/model-bias.md."""

import numpy as np

from xda.experiments.families.model_bias import recovery

SEEDS = (1, 2, 3, 4, 5)

if __name__ == "__main__":
    print("| training forecasts | mean | diurnal | state-dependent |\n|---|---|---|---|")
    for count in (500, 2000, 8000):
        errors = 100 * np.array([list(recovery(seed, count).values()) for seed in SEEDS])
        cells = [f"{part.mean():.1f} ± {part.std(ddof=1):.1f}%" for part in errors.T]
        print(f"| {count} | {' | '.join(cells)} |")

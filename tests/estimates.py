"""What `Monitor.update` returned, in the form that `Monitor.run` returns."""

import pandas as pd

from cellgauge.serving.gauge.estimate import columns_of


def as_table(estimates):
    return pd.DataFrame(map(columns_of, estimates))

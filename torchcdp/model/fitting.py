"""`fit`: the one place that asks what kind of network it has, to pick how that is trained."""

from torchcdp.diagnostics.shift import Seen
from torchcdp.inputs.schema import Schema
from torchcdp.inputs.stream import Stream
from torchcdp.inputs.types import Inputs, Labels
from torchcdp.nn.forecaster import Forecaster
from torchcdp.tabular.errors import fit_errors, for_fit, learns_errors
from torchcdp.tabular.fitting import fit_default
from torchcdp.training import Settings, fitting


def fit(
    forecaster: Forecaster, x: Inputs, y: Labels, seed: int, settings: Settings
) -> tuple[fitting.Fitted, Schema, Seen]:
    """Train, and return the result with what was learned about x."""
    stream = Stream(x, y, labelled=True, raw=forecaster.frame_use == "raw")
    forecaster, schema = for_fit(forecaster, stream)
    stream, seen = stream.feeding(forecaster, schema), Seen(schema.encoding)
    train = fit_errors if learns_errors(forecaster) else fitting.fit_own
    train = fit_default if forecaster.is_default else train
    if forecaster.frame_use == "values":  # Another model's quantiles are not features.
        return fitting.fit(forecaster, stream, seed, settings, train), schema, seen
    with seen.learning("fit", True, stream.device) as note:
        fitted = fitting.fit(forecaster, stream, seed, settings, train, note)
    return fitted, schema, seen

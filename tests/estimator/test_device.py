"""No tensor is made on a device other than the one asked for."""

import pytest
import torch
from shorthand import cox, registry
from torch.overrides import TorchFunctionMode

import torchtmle as tt
from torchtmle.simulation import get_scenario

pytestmark = pytest.mark.slow


class DeviceLog(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_function__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        if isinstance(output, torch.Tensor):
            self.calls.setdefault(output.device.type, set()).add(getattr(function, "__name__", ""))
        return output


@pytest.mark.parametrize(("scenario", "algorithm"), [("registry", tt.OneStep()), ("tied_times", tt.Iterative())])
def test_no_tensor_falls_to_the_default_device(scenario, algorithm):
    """With "meta" as the default, a tensor that was not told its device lands there and is seen."""
    data = tt.SurvivalData(get_scenario(scenario).sample(200))
    estimands = [kind(2.0) for kind in (tt.Risk, tt.Survival, tt.RMST, tt.TimeLost)]
    with torch.device("meta"), DeviceLog() as log:
        result = tt.TMLE(targeting=algorithm, device="cpu").fit(data, estimands, subgroups="L5")
    assert set(log.calls) == {"cpu"}, log.calls.get("meta")
    assert (result.diagnostics["learners"]["error"] == "").all()


def test_nor_does_one_with_a_history():
    scenario = get_scenario("irregular_bursts_in_days")
    data = scenario.as_data(scenario.sample(300))
    with torch.device("meta"), DeviceLog() as log:
        cox(windows=3, device="cpu").fit(data, tt.RMST(2.0))
    assert set(log.calls) == {"cpu"}, log.calls.get("meta")


def test_a_device_that_does_not_exist_is_refused():
    with pytest.raises(tt.ConfigError, match="device 'abacus'"):
        cox(device="abacus").fit(registry())

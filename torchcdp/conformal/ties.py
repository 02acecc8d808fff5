"""Keeping a block of tied rows inside its sets when the network rounds differently.

With discrete x and y, many rows can score exactly the threshold. A network's last bits depend on
the batch size and the device, and one bit more would drop the whole block.
"""

from torch import Tensor
from torch.nn.functional import pad

_SLACK = 1e-4


def lift_ties(scores: Tensor, objective: str) -> Tensor:
    """Raise the repeated ones among sorted scores a little, keeping the order."""
    same = pad(scores.diff() == 0, (1, 1))
    lifted = scores * (1 + _SLACK)
    if objective == "conditional":
        # Past 1 the score is a distance in the target's units, which may be tiny.
        lifted = (lifted - _SLACK).where(scores > 1, lifted.clamp(max=1))
    return lifted.where(same[:-1] | same[1:], scores).cummax(0).values

"""Internal: targets on a circle. `cutting` turns the circle into a line for the chain."""

from torchcdp.rules.targets.circle.space import Circle as Circle

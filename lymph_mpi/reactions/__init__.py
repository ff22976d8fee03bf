"""The terms that act point by point: their rates as formulas, and the steps that integrate them."""

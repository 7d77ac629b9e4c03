"""The search space: bounds, integer variables, and the shape in which users see a point."""

"""Error against budget, from recorded readings played through the real controller."""

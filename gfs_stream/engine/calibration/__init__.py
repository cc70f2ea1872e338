"""How wrong the variances are, and what error to plan for."""

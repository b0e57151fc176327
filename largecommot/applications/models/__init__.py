"""A model's weights, their formats, the report and the plan."""

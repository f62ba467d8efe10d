"""The steps of the built-in models, with their tangents and adjoints."""

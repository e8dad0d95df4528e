"""One G-estimation: its rows and models, its solver, and its sandwich."""

"""One module a study. Each has ``run(run: Run) -> None``."""

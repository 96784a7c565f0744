"""The entry point of `blast-train`."""

import sys

from blast_agent.cli.shell import make_app, run_app

_TRAIN_EXTRA = ("torch", "onnx", "scipy", "matplotlib", "jinja2")


def main() -> None:
    """Run the command. If a library of the `train` extra is missing, say how to install it and exit with status 2."""
    try:
        from blast_training.cli.bundles import export, fit, inspect
        from blast_training.cli.evaluate import evaluate
        from blast_training.cli.refit import refit
        from blast_training.cli.simulate import simulate

        app = make_app("blast-train", "Learn from recordings of good builds, and judge the result.", say_once=True)
        for command in (fit, refit, evaluate, inspect, export, simulate):
            app.command()(command)
        run_app(app)
    except ModuleNotFoundError as error:
        if error.name not in _TRAIN_EXTRA:
            raise
        print(
            f'error: blast-train needs {error.name}. In a clone of the project, run: pip install ".[train]"',
            file=sys.stderr,
        )
        sys.exit(2)

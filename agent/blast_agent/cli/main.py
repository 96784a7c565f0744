"""The entry point of `blast-agent`."""

from blast_agent.cli.bundle import bundle
from blast_agent.cli.check import check
from blast_agent.cli.fleet import fleet
from blast_agent.cli.history import history
from blast_agent.cli.learn import learn
from blast_agent.cli.opcua import certificate
from blast_agent.cli.probe import probe
from blast_agent.cli.record import record
from blast_agent.cli.replay import replay
from blast_agent.cli.report import report
from blast_agent.cli.review import pack, review
from blast_agent.cli.run import run
from blast_agent.cli.selftest import selftest
from blast_agent.cli.shell import make_app, run_app


def main() -> None:
    app = make_app("blast-agent", "Watch a camera for departures from a good build.")
    commands = probe, record, replay, check, certificate, run, history, report, review, learn, pack, fleet, selftest
    for command in commands:
        app.command()(command)
    app.add_typer(bundle, name="bundle")
    run_app(app)

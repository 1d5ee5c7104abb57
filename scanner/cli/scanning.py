"""Joins the three seams of `lred scan`: what to scan, who runs it, and what is accepted."""

from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

from scanner.cli.terminal import Display, say
from scanner.report import ModelReport, Report
from scanner.run import allowlist, cluster, pool
from scanner.run.config import Config
from scanner.run.discovery import discover
from scanner.run.job import Job


@dataclass(frozen=True)
class Plan:
    entries: list[Job | ModelReport]  # a report where an argument gave no model
    config: Config
    warnings: dict[str, str] = field(default_factory=dict)  # for the report of the model with this name

    @property
    def jobs(self) -> list[Job]:
        return [entry for entry in self.entries if isinstance(entry, Job)]

    def inputs(self) -> set[Path]:
        names = {name for job in self.jobs for name in (job.path, job.settings.images, job.settings.labels)}
        return {Path(name).resolve() for name in (*names, self.config.path) if name}


def plan(arguments: list[str], flags: dict[str, Any], config: Config, cache: Path | None) -> Plan:
    config.settings("", flags)  # a bad flag is reported before any search or download
    if config.path:
        say(f"Using the settings in {config.path}")
    entries: list[Job | ModelReport] = []
    models = discover(arguments)
    for found in models:
        job = Job(found.name, found.location, config.settings(found.name, flags), str(cache) if cache else None)
        entries.append(job.report("error", found.problem) if found.problem else job)
        if found.problem:
            say(f"{found.name}: error: {found.problem}")
        if found.warning:
            say(found.warning)
    return Plan(entries, config, {found.name: found.warning for found in models if found.warning})


def execute(plan: Plan, workers: int = 1, memory: int | None = None, scheduler: str | None = None) -> Report:
    jobs = plan.jobs
    reports = {job: job.interrupted() for job in jobs}
    with Display(jobs) as display:
        results = cluster.run(jobs, scheduler, memory) if scheduler else pool.run(jobs, workers, memory, display.update)
        try:
            with closing(results):
                for index, report in results:
                    reports[jobs[index]] = allowlist.apply(report, plan.config.allowances, date.today())
                    display.finish(index, reports[jobs[index]])
        except KeyboardInterrupt:
            say("Interrupted. Reporting what finished.")
    models = [reports[entry] if isinstance(entry, Job) else entry for entry in plan.entries]
    return Report(tuple(_warned(model, plan.warnings.get(model.path)) for model in models))


def _warned(report: ModelReport, warning: str | None) -> ModelReport:
    return replace(report, warnings=(*report.warnings, warning)) if warning else report

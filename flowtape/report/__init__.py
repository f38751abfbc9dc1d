"""The report: one web page that needs no network."""

from flowtape.report.page import write_report

__all__ = ["write_report"]

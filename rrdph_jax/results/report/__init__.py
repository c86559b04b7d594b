"""The HTML report."""

from typing import TYPE_CHECKING

from rrdph_jax.support import loader

if TYPE_CHECKING:
    from rrdph_jax.results.report.batch_page import write_batch_report
    from rrdph_jax.results.report.page import ReportWarnings, write_report
else:
    __getattr__ = loader(__name__)

"""From stored draws to answers: summaries, validation, studies, plots and reports."""

"""The result of `reproduce`."""

import pandas as pd

from jaxse.results.base import ORACLE_MARK, Result, figure, with_interval


class Reproduction(Result):
    """The papers' tables, each beside what the bundled scenario gives."""

    kind = "reproduce"

    @property
    def headline(self) -> str:
        verdicts = [table["holds"] for table in self.summary["tables"]]
        return (
            f"Of {len(verdicts)} published rankings, {verdicts.count(True)} hold, "
            f"{verdicts.count(False)} do not, and {verdicts.count(None)} are too close to call."
        )

    @property
    def notes(self) -> list[str]:
        return [f"{table['title']}: {table['verdict']}" for table in self.summary["tables"]]

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "table": table["title"],
                "filter": row["filter"] + ORACLE_MARK * row["oracle_aided"],
                "published": "rank " * (table["is_rank"] and row["published"] is not None)
                + figure(row["published"]),
                "ours": with_interval(row),
                "failed": f"{row['failed_trials']}/{table['trials']}",
            }
            for table in self.summary["tables"]
            for row in table["rows"]
        )

    def to_pandas(self) -> pd.DataFrame:
        """A row per table and filter."""
        return pd.DataFrame(
            {
                **{key: table[key] for key in ("paper", "title", "scenario", "metric", "holds")},
                **{key: value for key, value in row.items() if key != "ci95"},
                "ci95_low": row["ci95"][0],
                "ci95_high": row["ci95"][1],
            }
            for table in self.summary["tables"]
            for row in table["rows"]
        )

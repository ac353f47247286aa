"""The result of `reproduce`."""

import pandas as pd

from jaxse.results.base import ORACLE_MARK, Result, figure, with_interval

_VERDICTS = {True: "upheld", False: "not upheld", None: "too close to call"}


class Reproduction(Result):
    """The papers' tables, each beside what the bundled scenario gives."""

    kind = "reproduce"

    @property
    def headline(self) -> str:
        verdicts = [table["holds"] for table in self.summary["tables"]]
        counts = (f"{words}: {verdicts.count(holds)}" for holds, words in _VERDICTS.items())
        return f"Published rankings: {len(verdicts)}. {'; '.join(counts).capitalize()}."

    @property
    def notes(self) -> list[str]:
        return [f"{table['title']}: {table['verdict']}" for table in self.summary["tables"]]

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "table": f"{table['title']} ({_VERDICTS[table['holds']]})",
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

"""From a data frame to a funnel and its picture:  python examples/funnel.py"""

import numpy as np
import pandas as pd

import sharpcq

# A month of a shop's events. A few visitors are crawlers, and have thousands each.
random = np.random.default_rng(1)
ROWS = 300_000
events = pd.DataFrame(
    {
        "person": (20_000 * random.random(ROWS) ** 3).astype("int64"),
        "kind": pd.Categorical(random.choice(["view", "cart", "buy"], ROWS, p=[0.8, 0.15, 0.05])),
        "at": pd.Timestamp("2026-03-01") + pd.to_timedelta(random.integers(30 * 86_400, size=ROWS), unit="s"),
    }
)

FUNNEL = """
    SELECT count(DISTINCT v.person) AS viewed, count(DISTINCT c.person) AS carted, count(DISTINCT b.person) AS bought
    FROM events v
    LEFT JOIN events c ON c.person = v.person AND c.kind = 'cart' AND c.at > v.at AND c.at <= v.at + $patience
    LEFT JOIN events b ON b.person = c.person AND b.kind = 'buy' AND b.at > c.at AND b.at <= c.at + $patience
    WHERE v.kind = 'view'
"""
parameters = {"patience": pd.Timedelta(days=2)}

with sharpcq.connect() as db:
    db.register("events", events)
    print(db.sql(FUNNEL, parameters))
    db.explain(FUNNEL, parameters).save("funnel.svg")
    print("Wrote funnel.svg")

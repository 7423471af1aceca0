"""A Flask service that sums up orders with pandas. `GET /ROWS` does so for that many."""

import numpy
import pandas
from flask import Flask

app = Flask(__name__)


@app.get("/<int:rows>")
def totals(rows: int) -> str:
    random = numpy.random.default_rng(rows)
    orders = pandas.DataFrame(
        {
            "customer": random.integers(0, 1000, rows),
            "quantity": random.integers(1, 9, rows),
            "price": random.random(rows),
        }
    )
    orders["total"] = orders["quantity"] * orders["price"]
    return orders.groupby("customer")["total"].sum().nlargest(10).to_json()

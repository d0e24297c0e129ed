"""The load test's baseline: a plain FastAPI route that builds and solves in CVXPY."""

import numpy as np
from fastapi import FastAPI, Request

from benchmarks.baseline import build_and_solve
from benchmarks.instances import Instance

app = FastAPI()


@app.post("/optimize")
async def optimize(request: Request):
    body = await request.json()
    instance = Instance(
        np.array(body["forecast"]["mean"]),
        np.array(body["portfolio"]["weights"]),
        np.array(body["costs"]["half_spread"]),
        body["limits"][0]["min"],
        body["limits"][0]["max"],
        body["limits"][3]["annual_max"],
        np.array(body["risk_model"]["covariance"]),
    )
    outcome = build_and_solve(instance, solver="ECOS")
    return {"objective": outcome.objective, "weights": outcome.weights.tolist()}

import createClient from "openapi-fetch";
import type { components, paths } from "./markowitz.js";

const client = createClient<paths>({ baseUrl: process.argv[2] });

async function optimize(cap: number) {
  const body: components["schemas"]["OptimizeRequest"] = {
    assets: ["ALDER", "BIRCH"],
    forecast: { mean: { ALDER: 0.002, BIRCH: 0.001 } },
    risk_model: { covariance: [[1e-4, 0], [0, 1e-4]] },
    limits: [{ kind: "weight", min: 0, max: cap }, { kind: "cash", min: 0, max: 0 }],
  };
  return client.POST("/optimize", { body });
}

const weights: number[] | undefined = (await optimize(0.75)).data?.weights;
const conflicts: string[] | null | undefined = (await optimize(0.25)).error?.conflicts;
console.log(JSON.stringify({ weights, conflicts }));

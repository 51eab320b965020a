import type { Measure, Row } from "./harness.ts";

export const TABLE_HEAD = "| Work | DFR | Beside | Ratio | Target | |\n|---|---|---|---|---|---|";

function figure(value: number): string {
  return value >= 100 ? Math.round(value).toLocaleString("en") : String(Number(value.toPrecision(3)));
}

function spread({ median, least, most }: Measure, unit = ""): string {
  return `${figure(median)} ${unit}${least === most ? "" : ` (${figure(least)}–${figure(most)})`}`;
}

export function tableRow({ work, unit, ours, peers, atMost, atLeast, note }: Row): string {
  if (!ours) return `| ${work} | | | | | ${note} |`;
  const medians = peers.map((peer) => peer.median);
  const best = atLeast === undefined ? Math.min(...medians) : Math.max(...medians);
  const judged = peers.length > 0 ? ours.median / best : ours.median;
  const bound = atMost ?? atLeast;
  const target =
    bound === undefined
      ? ""
      : `${atMost === undefined ? "≥" : "≤"} ${figure(bound)}${peers.length > 0 ? "×" : ` ${unit}`}`;
  const met = judged <= (atMost ?? judged) && judged >= (atLeast ?? judged);
  const verdict = [bound !== undefined && (met ? "met" : "**missed**"), note].filter(Boolean).join("; ");
  const beside = peers.map((peer) => `${peer.name} ${spread(peer, unit)}`).join("; ");
  return `| ${work} | ${spread(ours, unit)} | ${beside} | ${peers.length > 0 ? `${judged.toFixed(2)}×` : ""} | ${target} | ${verdict} |`;
}

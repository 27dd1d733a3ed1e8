// The picture of where a rank comes from: one ribbon for each part, as wide as its share.

import { html, svg, vertexName } from "./dom.js";
import * as format from "./format.js";
import { linkTo } from "./place.js";

// In pixels.
const WHOLE_RANK = 120;
const THINNEST = 1.5;
const ROW = 30;
const GAP = 10;

export function flowPicture(explanation) {
  const parts = partsOf(explanation);
  const total = parts.reduce((sum, part) => sum + part.amount, 0);
  if (total === 0) return html("p.quiet", "No rank reaches this vertex, and its own weight is 0.");
  for (const part of parts) {
    part.share = part.amount / total;
    part.width = Math.max(THINNEST, WHOLE_RANK * part.share);
    part.height = Math.max(ROW, part.width + GAP);
  }
  return html(
    "div.flow",
    html("ol", parts.map(label)),
    ribbons(parts),
    html("p.sum", vertexName(explanation.vertex), html("strong", format.rank(explanation.rank))),
  );
}

function partsOf({ sources, rest, weight, in_edges }) {
  const others = Number(in_edges) - sources.length;
  return [
    ...sources.map((source) => ({ kind: "source", amount: source.contribution, source })),
    { kind: "rest", amount: others && rest, text: format.counted(others, "other in-edge", "other in-edges") },
    { kind: "own", amount: weight, text: "Its own weight" },
  ].filter((part) => part.amount > 0);
}

function label({ kind, source, text, amount, share, height }) {
  const numbers = [html("span.number", format.rank(amount)), html("span.share", format.percent(share))];
  const row = source
    ? html("a.row", { href: linkTo({ vertex: source.vertex }) }, vertexName(source.vertex), numbers)
    : html("span.row", html("span.name", text), numbers);
  return html(`li.${kind}`, { "data-key": kind + (source?.vertex ?? ""), style: `height: ${height}px` }, row);
}

function ribbons(parts) {
  const height = parts.reduce((sum, part) => sum + part.height, 0);
  const joined = parts.reduce((sum, part) => sum + part.width, 0);
  const top = (height - joined) / 2;
  let [rowTop, end] = [0, top];
  const shapes = parts.map(({ kind, source, width, height: rowHeight }) => {
    const start = rowTop + (rowHeight - width) / 2;
    const upper = `M2,${start} C50,${start} 50,${end} 97,${end}`;
    const lower = `v${width} C50,${end + width} 50,${start + width} 2,${start + width}z`;
    [rowTop, end] = [rowTop + rowHeight, end + width];
    const shape = [svg("path", { d: upper + lower }), svg("rect", { y: start, width: 2, height: width })];
    // For the mouse. The keyboard has the same links in the list.
    const link = source && { href: linkTo({ vertex: source.vertex }), tabindex: -1 };
    return link ? svg("a.source", link, shape) : svg(`g.${kind}`, shape);
  });
  return svg(
    "svg",
    { viewBox: `0 0 100 ${height}`, height, preserveAspectRatio: "none", "aria-hidden": "true" },
    shapes,
    svg("rect.whole", { x: 97, y: top, width: 3, height: joined }),
  );
}

// The live top list. A vertex that changes places is marked for a while.

import { repeat } from "./api.js";
import { byId, heading, html, meter, render, vertexName } from "./dom.js";
import * as format from "./format.js";
import { linkTo } from "./place.js";

const LENGTH = 20;
const THRESHOLD = 1e-5; // A smaller move would hardly change a digit that is shown.
const MARK_MS = 10_000;
const DRAW_MS = 500; // Rows that moved more often could be neither read nor clicked.

export class TopList {
  #latest = null;
  #shown = null;
  #moves = new Map(); // By name: the place that it came from, or -1, and when it last moved.
  #selected = null;
  #error = null;

  /** `onFirst` is called with the best vertex, whenever that is another. */
  constructor(graph, onFirst) {
    this.#draw();
    const follow = async () => {
      for await (const event of graph.watch({ top: LENGTH, threshold: THRESHOLD })) {
        const before = this.#latest?.[0]?.vertex;
        [this.#latest, this.#error] = [event.ranks, null];
        if (!this.#shown?.length) this.#draw();
        if (event.ranks[0]?.vertex !== before) onFirst(event.ranks[0]?.vertex);
      }
    };
    repeat(graph.signal, 1000, follow, (error) => {
      this.#error = error.isOutage ? null : error;
    });
    repeat(graph.signal, DRAW_MS, () => this.#draw());
  }

  select(vertex) {
    this.#selected = vertex;
    this.#draw();
  }

  #draw() {
    this.#noteMoves();
    const panel = byId("top");
    const before = new Map([...panel.querySelectorAll("li")].map((row) => [row, row.offsetTop]));
    render(
      panel,
      heading("h2", "Top ranks", "Updated as the graph changes"),
      this.#error && html("p.problem", this.#error.message),
      this.#shown
        ? html("ol.rows", this.#shown.map((record, i) => this.#row(record, i)))
        : !this.#error && html("p.quiet", "Loading…"),
    );
    if (matchMedia("(prefers-reduced-motion: reduce)").matches) return;
    for (const [row, top] of before) {
      const offset = row.isConnected ? top - row.offsetTop : 0;
      if (offset) row.animate({ translate: [`0 ${offset}px`, "0 0"] }, { duration: 300, easing: "ease-out" });
    }
  }

  #noteMoves() {
    const now = performance.now();
    for (const [name, move] of this.#moves) {
      if (now - move.at > MARK_MS) this.#moves.delete(name);
    }
    if (this.#shown?.length) {
      const places = this.#shown.map((record) => record.vertex);
      this.#latest.forEach(({ vertex }, place) => {
        const from = places.indexOf(vertex);
        if (from === place) return;
        // Moves in one direction add up.
        const earlier = this.#moves.get(vertex)?.from ?? from;
        const adds = from >= 0 && earlier >= 0 && (earlier - from) * (from - place) > 0;
        this.#moves.set(vertex, { from: adds ? earlier : from, at: now });
      });
    }
    this.#shown = this.#latest;
  }

  #row({ vertex, rank }, place) {
    return html(
      "li",
      { "data-key": vertex },
      html(
        "a.row",
        { href: linkTo({ vertex }), "aria-current": vertex === this.#selected && "true" },
        html("span.place", place + 1),
        vertexName(vertex),
        mark(this.#moves.get(vertex), place),
        meter(rank / this.#shown[0].rank),
        html("span.number", format.rank(rank)),
      ),
    );
  }
}

function mark(move, place) {
  if (!move) return html("span.move");
  if (move.from < 0) return html("span.move.up", "new");
  const [way, arrow] = move.from > place ? ["up", "▲"] : ["down", "▼"];
  const places = Math.abs(move.from - place);
  return html(`span.move.${way}`, { role: "img", "aria-label": `${way} ${places}` }, `${arrow} ${places}`);
}

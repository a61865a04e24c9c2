// Long lists show their start and a button for more, so that nothing hides in a box that scrolls.

import { html } from "./dom.js";
import { number } from "./format.js";

const STEP = 100;

// By list: how many items have been asked for beyond the first.
const extra = new Map();

export const extend = (list) => extra.set(list, (extra.get(list) ?? 0) + STEP);

export const shorten = (list) => extra.delete(list);

// `draw` gets the items to show.
export function paged(list, items, first, draw) {
  const shown = items.slice(0, first + (extra.get(list) ?? 0));
  const left = items.length - shown.length;
  const more = left > STEP ? `Show ${STEP} more of ${number(left)}` : `Show ${left} more`;
  return [
    draw(shown),
    (left > 0 || shown.length > first) && html("p", { class: "paging" },
      left > 0 && html("button", { type: "button", "data-more": list }, more),
      shown.length > first && html("button", { type: "button", "data-fewer": list }, "Show fewer")),
  ];
}

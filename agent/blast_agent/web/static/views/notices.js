// Notices, newest first.

import { get } from "../agent.js";
import { rows } from "../dom.js";
import { cell, showPages } from "../rows.js";
import { clock, sentence } from "../words.js";

export const every = 5000;

function row({ id, time, text, context }) {
  return { key: id, cells: [cell("when", clock(time)), cell("what", sentence(text)), cell("where", context?.build)] };
}

export async function load({ query: { page } }) {
  const answer = await get("api/notices", { page });
  return () => {
    rows("notice-rows", answer.rows.map(row));
    showPages("notice-pages", answer);
  };
}

// The card that makes a good build the reference, shows how that went, and undoes it.

import { post, readOnly } from "./agent.js";
import { $, fill, make, say } from "./dom.js";
import { href, reload } from "./router.js";
import { duration, plain } from "./words.js";

// `answer` is what the last tap came to, if the build's own state does not tell: { id, text, failed }.
let shown, answer, waiting;

async function tap(path, fields, tell) {
  const { id } = shown.build;
  waiting = true;
  showReference(shown.build, shown.state);
  const got = await post(path, { build: id, ...fields }).catch((error) => error);
  answer = got instanceof Error ? { id, text: got.message, failed: true } : { id, text: tell?.(got) };
  await reload();
  waiting = false;
  showReference(shown.build, shown.state);
}

$("use-build").onclick = () => tap("api/reference");
$("roll-back").onclick = () =>
  tap("api/reference/rollback", { bundle: shown.state.active.bundle }, ({ in_use: name }) =>
    name ? `Rolled back to ${name}.` : "Rolled back. The agent learns by itself again.",
  );

function judgedRow({ id, learnt_from: learntFrom, verdict, seconds, then, now, remark }) {
  const name = Object.assign(make("a", "", id), { href: href("build", id) });
  const about = [duration(seconds), verdict, learntFrom && "learnt from", remark].filter(Boolean).join(" · ");
  return make("tr", "", make("td", "", name, make("small", "", about)), make("td", "", `${then}`), make("td", "", `${now}`));
}

function explain(build, { filmed, learning, active }) {
  if (learning) return learning.build === build.id ? `${learning.stage}…` : `Learning from build ${learning.build}…`;
  if (active && build.verdict === "real") return `This build is faulty, and the active bundle ${active.bundle} was learnt from it. Roll that back.`;
  if (active) return `Bundle ${active.bundle} was learnt from this build, and is active${active.recipe ? ` for recipe ${active.recipe}` : ""}.`;
  if (build.verdict === "real") return "A faulty build cannot be the reference.";
  if (!filmed) return "No footage is kept of this build, so it cannot be the reference.";
  return readOnly() ?? "If this part is good, the agent can learn from it, and watch the next ones against it.";
}

export function showReference(build, state) {
  shown = { build, state };
  const { filmed, learning, refusal, active } = state;
  const own = answer?.id === build.id ? answer : null;
  say("reference-text", explain(build, state));
  say("reference-answer", own?.text ?? (refusal && plain(refusal)));
  $("reference-answer").classList.toggle("unsaved", own?.text ? Boolean(own.failed) : true);
  $("reference-progress").hidden = !learning;
  if (learning?.share == null) $("reference-progress").removeAttribute("value");
  else $("reference-progress").value = learning.share;
  $("use-build").hidden = Boolean(active) || !filmed || build.verdict === "real";
  $("roll-back").hidden = !active;
  $("reference-buttons").disabled = Boolean(readOnly() || learning || waiting);
  $("reference-result").hidden = !active;
  if (!active) return;
  fill($("reference-judged"), active.judged.map(judgedRow));
  const item = (className) => (text) => make("li", className, plain(text));
  fill($("reference-notes"), [...active.warnings.map(item("warning")), ...active.notes.map(item(""))]);
}

// The card in which somebody gives a verdict on an incident or a build, and sees those given so far.

import { post, readOnly } from "./agent.js";
import { $, fill, make, recall, remember } from "./dom.js";
import { reload } from "./router.js";
import { zoned } from "./words.js";

const [MOST_NOTE, MOST_NAME] = [4000, 100];

// `subject` is "incident" or "build", and `words` names each verdict.
export function verdictCard(id, subject, words) {
  const note = Object.assign(make("textarea"), { rows: 2, maxLength: MOST_NOTE });
  const name = Object.assign(make("input"), { maxLength: MOST_NAME, value: recall("name") ?? "" });
  const buttons = Object.entries(words).map(([value, word]) => Object.assign(make("button", "quiet", word), { value }));
  const form = make("fieldset", "", make("label", "", "Note", note), make("label", "", "Your name", name));
  const [status, given] = [Object.assign(make("p", "status"), { role: "status" }), make("ol", "verdicts")];
  // `stored` is the verdict that counts, and `tapped` the one that this viewer gave here, which a later note joins.
  let about, stored, tapped, failure;
  let queue = Promise.resolve();
  const drafts = new Map();
  const unsaved = () => note.value.trim() !== (stored?.note ?? "");
  form.append(make("p", "buttons", ...buttons));
  $(id).append(make("h2", "", "Verdict"), form, status, given);

  function showStatus() {
    const waits = unsaved() && (tapped ? "Not saved yet: leave the field to save the note." : "Not saved yet: tap a verdict.");
    const problem = failure || waits;
    fill(status, [readOnly() ?? (problem || (tapped && tapped === stored?.verdict ? "Saved." : ""))]);
    status.classList.toggle("unsaved", Boolean(problem) && !readOnly());
  }

  // One at a time and in order, since a tap on a button also leaves the note's field.
  function save(verdict) {
    const [saved, entry] = [about, { verdict, note: note.value.trim(), by: name.value.trim() }];
    tapped = verdict;
    remember("name", name.value);
    queue = queue.then(async () => {
      if (saved === about && !failure && Object.keys(entry).every((key) => entry[key] === stored?.[key])) return;
      const answer = await post("api/verdicts", { [subject]: saved, ...entry }).catch((error) => error);
      if (saved !== about) return;
      failure = answer instanceof Error ? `Not saved. ${answer.message}` : null;
      if (failure) return;
      if (note.value.trim() === entry.note) note.value = answer.note;
      stored = answer;
      reload();
    }).then(showStatus);
  }
  for (const button of buttons) button.onclick = () => save(button.value);
  const amend = () => tapped && save(tapped);
  note.onchange = name.onchange = amend;
  note.oninput = showStatus;
  for (const leaving of ["hashchange", "visibilitychange"]) addEventListener(leaving, () => unsaved() && amend());

  const item = ({ verdict, note: text, by, time }) =>
    make("li", "", make("b", "", words[verdict]), make("small", "", ` ${by ? `${by}, ` : ""}${zoned(time)}`), make("p", "", text));

  return (shown, verdicts) => {
    const last = verdicts.at(-1);
    if (shown !== about) {
      drafts.set(about, unsaved() ? note.value : null);
      [about, stored, tapped, failure, note.value] = [shown, last, null, null, drafts.get(shown) ?? last?.note ?? ""];
    } else if (last && last.time > (stored?.time ?? "")) {
      if (!unsaved()) note.value = last.note;
      if (last.verdict !== tapped) tapped = null;
      stored = last;
    }
    form.disabled = Boolean(readOnly());
    showStatus();
    for (const button of buttons) button.ariaPressed = button.value === verdicts.at(-1)?.verdict;
    fill(given, verdicts.map(item).reverse());
  };
}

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
  let about, said = "", saving = false;
  form.append(make("p", "buttons", ...buttons));
  $(id).append(make("h2", "", "Verdict"), form, status, given);

  async function save({ target }) {
    if (saving) return;
    const saved = about;
    saving = true;
    remember("name", name.value);
    const outcome = await post("api/verdicts", { [subject]: saved, verdict: target.value, note: note.value, by: name.value })
      .then(() => null, (error) => `Not saved. ${error.message}`);
    saving = false;
    if (saved !== about) return;
    said = outcome ?? "Saved.";
    if (!outcome) note.value = "";
    reload();
  }
  for (const button of buttons) button.onclick = save;

  const item = ({ verdict, note: text, by, time }) =>
    make("li", "", make("b", "", words[verdict]), make("small", "", ` ${by ? `${by}, ` : ""}${zoned(time)}`), make("p", "", text));

  return (shown, verdicts) => {
    if (shown !== about) [about, said, note.value] = [shown, "", ""];
    form.disabled = Boolean(readOnly());
    fill(status, [readOnly() ?? said]);
    for (const button of buttons) button.ariaPressed = button.value === verdicts.at(-1)?.verdict;
    fill(given, verdicts.map(item).reverse());
  };
}

// Small helpers. Text reaches the page only as text nodes, so it is never read as markup.

export const $ = (id) => document.getElementById(id);

export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

export const link = (href, className, ...children) => Object.assign(make("a", className, ...children), { href });

// Leaves unchanged text alone, so that a selection survives and a screen reader stays quiet.
export function write(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}

// The same for an element that is hidden while it has nothing to say.
export function say(id, text) {
  write(id, text || "");
  $(id).hidden = !text;
}

// Gives an element these children, unless it already has equal ones.
export function fill(element, children) {
  const made = make("div", "", ...children);
  if (made.innerHTML !== element.innerHTML) element.replaceChildren(...made.childNodes);
}

// Fills a <dl> from [term, value, class] rows, leaving out those with no value.
export function list(id, rows) {
  const item = ([term, value, className]) => make("div", className, make("dt", "", term), make("dd", "", `${value}`));
  fill($(id), rows.filter(([, value]) => value != null).map(item));
}

// Fills a list from { key, href, cells } rows. A row that stays keeps its element, so the keyboard's focus
// stays on it, and what a scrolled list shows does not move when rows come above.
export function rows(id, wanted) {
  const parent = $(id);
  parent.dataset.loaded = "";
  const keys = new Set(wanted.map(({ key }) => key));
  const kept = [...parent.children].filter((item) => keys.has(item.dataset.key));
  const scroller = parent.scrollTop > 0 ? parent : scrollY > 0 ? document.scrollingElement : null;
  const edge = scroller === parent ? parent.getBoundingClientRect().top : 0;
  const passed = scroller === parent || parent.getBoundingClientRect().top < $("top").getBoundingClientRect().bottom;
  const anchor = scroller && passed && kept.find((item) => item.getBoundingClientRect().bottom > edge);
  const before = anchor && anchor.getBoundingClientRect().top;

  for (const item of [...parent.children]) if (!keys.has(item.dataset.key)) item.remove();
  const known = new Map(kept.map((item) => [item.dataset.key, item]));
  wanted.forEach(({ key, href, cells }, index) => {
    const item = known.get(key) ?? make("li", "", make(href ? "a" : "div"));
    item.dataset.key = key;
    if (href) item.firstChild.href = href;
    fill(item.firstChild, cells);
    if (parent.children[index] !== item) parent.insertBefore(item, parent.children[index] ?? null);
  });
  if (anchor) scroller.scrollTop += anchor.getBoundingClientRect().top - before;
}

export const swatch = (className, text) => make("span", "", make("i", className), text);

// What this browser remembers. It may refuse to, as in a frame or a private window.
export function recall(key) {
  try {
    return JSON.parse(localStorage.getItem(key));
  } catch {
    return null;
  }
}

export function remember(key, value) {
  try {
    localStorage.setItem(key, JSON.stringify(value));
  } catch (error) {
    console.warn(error);
  }
}

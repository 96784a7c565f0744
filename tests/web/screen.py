"""The two screens that the page is made for, and ways to measure what it shows."""

PANEL = {"viewport": {"width": 1024, "height": 768}}
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
ALARM, BLIND, DOWN, CLIPPED, OUTLINE = [255, 138, 61], [108, 188, 240], [156, 148, 40], [0, 229, 255], [86, 216, 255]

_PIXELS = """([id, rgb]) => {
  const canvas = document.getElementById(id);
  if (!canvas.width) return 0;
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  let found = 0;
  for (let at = 0; at < data.length; at += 4) found += rgb.every((value, i) => data[at + i] === value);
  return found;
}"""


def pixels(page, canvas, rgb):
    """How many pixels of a canvas have exactly this colour."""
    return page.evaluate(_PIXELS, [canvas, rgb])


def overflow(page):
    """By how much the page is wider and taller than the screen."""
    width, height = page.evaluate("[document.documentElement.scrollWidth, document.documentElement.scrollHeight]")
    return [width - page.viewport_size["width"], height - page.viewport_size["height"]]

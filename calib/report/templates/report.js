"use strict";
for (const figure of document.querySelectorAll("figure[data-readout]")) {
  const { places, lines, boxes, log } = JSON.parse(figure.dataset.readout);
  const plot = figure.querySelector(".plot");
  const cursor = figure.querySelector(".cursor");
  const readout = figure.querySelector(".readout");
  const button = figure.querySelector("button");
  let scale = 0;
  let row = null;

  const show = (wanted) => {
    row = Math.max(0, Math.min(wanted, places.length - 1));
    const [left, bottom, width, height] = boxes[scale];
    cursor.style.left = `${100 * (left + width * places[row])}%`;
    cursor.style.bottom = `${100 * bottom}%`;
    cursor.style.height = `${100 * height}%`;
    cursor.hidden = false;
    readout.textContent = lines[row];
  };
  const follow = (event) => {
    const frame = plot.getBoundingClientRect();
    const [left, , width] = boxes[scale];
    const place = ((event.clientX - frame.left) / frame.width - left) / width;
    const gaps = places.map((other) => Math.abs(other - place));
    show(gaps.indexOf(Math.min(...gaps)));
  };

  plot.addEventListener("pointermove", follow);
  plot.addEventListener("pointerdown", follow);
  plot.addEventListener("focus", () => show(row ?? places.length - 1));
  plot.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
    if (step) {
      event.preventDefault();
      show(row + step);
    }
  });
  button.addEventListener("click", () => {
    scale = 1 - scale;
    plot.querySelectorAll("img").forEach((image, index) => (image.hidden = index !== scale));
    button.textContent = log === (scale === 0) ? "Linear scale" : "Log scale";
    if (row !== null) show(row);
  });
  figure.querySelector(".controls").hidden = false;
}

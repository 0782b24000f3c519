for (const slider of document.querySelectorAll("figure input")) {
  const figure = slider.closest("figure");
  const frames = figure.querySelectorAll("img");
  slider.addEventListener("input", () => {
    frames.forEach((frame, k) => { frame.hidden = k !== slider.valueAsNumber; });
    figure.querySelector("output").textContent = frames[slider.valueAsNumber].alt;
  });
}

// Each map holds an image for each time, and shows the one that is "on". Without this script that is the last.
for (const stepper of document.querySelectorAll(".stepper")) {
  const slider = stepper.querySelector("input");
  if (!slider) continue;
  const labels = JSON.parse(stepper.dataset.labels);
  const play = stepper.querySelector("[data-play]");
  let timer = null;

  const show = (wanted) => {
    const frame = (wanted + labels.length) % labels.length;
    slider.value = frame;
    stepper.querySelector("output").textContent = labels[frame];
    for (const figure of stepper.querySelectorAll("figure")) {
      figure.querySelectorAll(".frame").forEach((image, i) => image.classList.toggle("on", i === frame));
    }
  };
  const run = (running) => {
    clearInterval(timer);
    timer = running ? setInterval(() => show(slider.valueAsNumber + 1), 400) : null;
    play.textContent = running ? "Pause" : "Play";
  };
  const move = (step) => {
    run(false);
    show(slider.valueAsNumber + step);
  };

  slider.addEventListener("input", () => move(0));
  play.addEventListener("click", () => run(timer === null));
  for (const button of stepper.querySelectorAll("[data-step]")) {
    button.addEventListener("click", () => move(Number(button.dataset.step)));
  }
}

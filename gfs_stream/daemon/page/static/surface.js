// The field between the sensors: a coarse grid that the browser smooths, fading where it is unsure.

import { shadeOf } from "./colours.js";
import { element } from "./dom.js";

const MOST_OPACITY = 0.55; // so that the sensors' own dots stand out
const RIM = 5; // cells over which it fades out, or the grid would end in a line

const picture = element("canvas");

/** `values` has one for each cell of the `surface`, row by row. */
export function drawSurface(pen, { scale, left, top }, surface, values, colours, range) {
  const { corner, cell, columns, sureness } = surface;
  const rows = values.length / columns;
  const image = new ImageData(columns, rows);
  values.forEach((value, index) => {
    const shade = 3 * shadeOf(value, range);
    image.data.set(colours.subarray(shade, shade + 3), 4 * index);
    const [column, row] = [index % columns, Math.floor(index / columns)];
    const inwards = Math.min(1, ...[column, row, columns - 1 - column, rows - 1 - row].map((cells) => cells / RIM));
    image.data[4 * index + 3] = Number.isFinite(value) ? MOST_OPACITY * inwards * sureness[index] : 0;
  });
  Object.assign(picture, { width: columns, height: rows }).getContext("2d").putImageData(image, 0, 0);
  const side = scale * cell;
  pen.drawImage(picture, left + scale * corner[0], top + scale * corner[1], side * columns, side * rows);
}

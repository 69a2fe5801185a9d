// The movie's frames, at the operator's brightness and contrast.

const MOST_DECODED = 16;
const decoded = new Map();

/** The grey that is shown for each stored grey. Brightness lifts the dim greys; contrast spreads the background's. */
function greyTable() {
  const { stored, shown, background, white } = content.greys;
  const exponent = shown / 2 ** byId("brightness").value;
  const [gain, pivot] = [2 ** byId("contrast").value, background ** exponent];
  const grey = (k) => white * clamp(pivot + gain * ((k / 255) ** (exponent / stored) - pivot), 0, 1);
  return Uint8ClampedArray.from({ length: 256 }, (_, k) => grey(k));
}

function adjusted(image, canvas) {
  Object.assign(canvas, { width: image.naturalWidth, height: image.naturalHeight });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(image, 0, 0);
  const [pixels, table] = [context.getImageData(0, 0, canvas.width, canvas.height), greyTable()];
  const { data } = pixels;
  for (let k = 0; k < data.length; k += 4) data[k] = data[k + 1] = data[k + 2] = table[data[k]];
  context.putImageData(pixels, 0, 0);
}

/** The movie's picture at this time, or null. `whenReady` is called if it has yet to be decoded. */
function pictureAt(time, whenReady) {
  const packed = content.pictures[frames[time]];
  if (!packed) return null;
  const picture = decoded.get(time) ?? {
    image: Object.assign(new Image(), { src: `data:image/jpeg;base64,${packed}` }),
    canvas: element("canvas", ""),
  };
  decoded.delete(time);
  decoded.set(time, picture);
  if (decoded.size > MOST_DECODED) decoded.delete(decoded.keys().next().value);
  if (!(picture.image.complete && picture.image.naturalWidth)) {
    if (whenReady) picture.image.addEventListener("load", whenReady, { once: true });
    return null;
  }
  const levels = `${byId("brightness").value} ${byId("contrast").value}`;
  if (picture.levels !== levels) adjusted(picture.image, picture.canvas);
  picture.levels = levels;
  return picture.canvas;
}

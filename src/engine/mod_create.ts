// Making a new store, which most commands never do.
export { makePlace, storeExists } from "./create.ts";

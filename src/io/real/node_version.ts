// Every entry point of the package loads this first, before code that an old Node would trip over.
// Without zstd, which is the latest thing that we need, a compressed frame would pass for damage.
const isNode = !("Bun" in globalThis || "Deno" in globalThis);

if (isNode && !process.getBuiltinModule?.("node:zlib").zstdCompressSync) {
  const needed = process.version.startsWith("v23.") ? "23.8" : "22.15";
  throw new Error(
    `walctl needs Node ${needed} or later, and this is Node ${process.versions.node}`,
  );
}

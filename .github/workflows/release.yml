name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: write

jobs:
  release:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - name: Build the binaries and their checksums
        run: ./compile.sh --target all
      - name: Check that the binary is the version that the tag names
        run: test "$(dist/walctl-linux-x64 --version)" = "walctl ${GITHUB_REF_NAME#v}"
      - name: Make a draft release
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag dist/walctl-* dist/SHA256SUMS

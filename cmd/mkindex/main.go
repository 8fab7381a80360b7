// Mkindex indexes a folder or device, so that CaravanFS mounts can take files
// from it. Unlike cfs, it also runs on macOS and Windows.
package main

import "github.com/caravanfs/caravanfs/internal/cli"

func main() { cli.Main(cli.Mkindex()) }

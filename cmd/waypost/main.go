// Command waypost runs a node and talks to one. See "waypost --help".
package main

import (
	"os"

	"waypost/cmd/waypost/internal/cli"
)

func main() { os.Exit(cli.Main()) }

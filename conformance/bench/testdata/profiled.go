// With -profiles, this takes the place of cmd/waypost/main.go, so that the product needs no switch for it.
package main

import (
	"fmt"
	"os"
	"runtime/pprof"

	"waypost/cmd/waypost/internal/cli"
)

func main() {
	file, err := os.Create(fmt.Sprint(os.Args[0], ".", os.Getpid()))
	if err == nil {
		err = pprof.StartCPUProfile(file)
	}
	if err != nil {
		panic(err)
	}
	code := cli.Main()
	pprof.StopCPUProfile()
	os.Exit(code)
}

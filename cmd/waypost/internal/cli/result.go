package cli

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
)

// resultPrinter prints a task's artifacts as they arrive. An artifact can begin again, as when another
// worker takes its task over. What is printed cannot be taken back, so only what differs from it is news.
type resultPrinter struct {
	out, err  io.Writer
	artifacts map[string]*printedArtifact
	last      string // the artifact that was printed last
	midLine   bool   // on standard output
	midScreen bool   // on a terminal that shows both
}

type printedArtifact struct {
	text   strings.Builder
	length int // how much of that the artifact holds now
}

// piece prints text that is added to an artifact, or else replaces it.
func (p *resultPrinter) piece(id, text string, appends bool) {
	if p.artifacts[id] == nil {
		p.artifacts[id] = new(printedArtifact)
	}
	a := p.artifacts[id]
	if !appends {
		a.length = 0
	}
	switch ahead := a.text.String()[a.length:]; {
	case strings.HasPrefix(ahead, text):
	case strings.HasPrefix(text, ahead):
		p.write(id, text[len(ahead):])
	default:
		p.startOver(id)
		p.write(id, text)
	}
	a.length += len(text)
}

// startOver prints an artifact afresh, as it is now.
func (p *resultPrinter) startOver(id string) {
	a := p.artifacts[id]
	p.endLine()
	fmt.Fprintln(p.err, "The agent has replaced what was printed. The new version follows; --json prints only the final one.")
	kept := a.text.String()[:a.length]
	a.text.Reset()
	p.write(id, kept)
}

// complete corrects any artifact that has ended shorter than what was printed of it.
func (p *resultPrinter) complete() {
	for _, id := range slices.Sorted(maps.Keys(p.artifacts)) {
		if a := p.artifacts[id]; a.length < a.text.Len() {
			p.startOver(id)
		}
	}
}

func (p *resultPrinter) write(id, text string) {
	if text == "" {
		return
	}
	if id != p.last {
		p.endLine()
	}
	p.artifacts[id].text.WriteString(text)
	p.last, p.midLine = id, !strings.HasSuffix(text, "\n")
	p.midScreen = p.midLine
	_, _ = io.WriteString(p.out, safe(text)) // a closed pipe ends the process by signal
}

func (p *resultPrinter) endLine() {
	if p.midLine {
		fmt.Fprintln(p.out)
	}
	p.midLine, p.midScreen = false, false
}

// makeRoom begins a line for a remark on standard error, and adds nothing to the result.
func (p *resultPrinter) makeRoom() {
	if p.midScreen {
		fmt.Fprintln(p.err)
	}
	p.midScreen = false
}

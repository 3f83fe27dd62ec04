// Package checks holds the checks of the conformance suite, in a file for each section.
package checks

import (
	"context"
	"slices"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/trial"
)

// All returns every check.
func All() []Check {
	return slices.Concat(
		identityChecks(),
		keyChecks(),
		signatureChecks(),
		batchChecks(),
		messageChecks(),
		conversationChecks(),
		admissionChecks(),
		domainChecks(),
		sendingChecks(),
		pairChecks(),
	)
}

// Check tests one rule of docs/protocol.md.
type Check struct {
	Rule string
	Name string

	// Exactly one of these is set.
	single func(*scene)
	paired func(*pair)
}

// onEach returns a check that is run on every node, with the scripted peer as the other party.
func onEach(rule, name string, run func(*scene)) Check {
	return Check{Rule: rule, Name: name, single: run}
}

// across returns a check that is run on every ordered pair of nodes.
func across(rule, name string, run func(*pair)) Check {
	return Check{Rule: rule, Name: name, paired: run}
}

// Subjects returns the nodes for each run of the check.
func (c Check) Subjects(nodes []*driver.Node) (subjects [][]*driver.Node) {
	for _, first := range nodes {
		if c.single != nil {
			subjects = append(subjects, []*driver.Node{first})
			continue
		}
		for _, second := range nodes {
			if second != first {
				subjects = append(subjects, []*driver.Node{first, second})
			}
		}
	}
	return subjects
}

// Run runs the check on one of its Subjects.
func (c Check) Run(ctx context.Context, network *peer.Network, subject []*driver.Node) trial.Outcome {
	return trial.Run(ctx, func(t *trial.T) {
		if c.single != nil {
			c.single(newScene(t, network, subject[0]))
		} else {
			c.paired(newPair(t, subject[0], subject[1]))
		}
	})
}

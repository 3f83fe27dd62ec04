package group

import "testing"

func TestAVoteEndsExactlyWhenTheRestCannotChangeIt(t *testing.T) {
	for _, unanimous := range []bool{false, true} {
		for voters := range 12 {
			admits := func(approvals int) bool {
				return approvals > 0 && (approvals == voters || (!unanimous && 2*approvals > voters))
			}
			for approvals := range voters + 1 {
				for denials := range voters - approvals + 1 {
					want := Pending
					if admits(approvals) {
						want = Approved
					} else if !admits(voters - denials) {
						want = Denied
					}
					tally := Tally{Voters: voters, Approvals: approvals, Denials: denials, Unanimous: unanimous}
					if got := tally.outcome(); got != want {
						t.Errorf("%+v is %s, want %s", tally, got, want)
					}
				}
			}
		}
	}
}

package lbr

import (
	"encoding/json"
	"strconv"
)

// The range of an upstream's weight starts at 0.
const (
	DefaultWeight = 100
	MaxWeight     = 1000
)

// Weight is an upstream's share of calls among the sound nodes of its service. Its zero value is [DefaultWeight].
// In JSON it is a whole number.
type Weight struct {
	// A pointer would also tell 0 from unset, but equal upstreams would then differ under ==.
	aboveDefault int
}

// NewWeight returns the weight n. Ballast refuses one that is not from 0 to [MaxWeight].
func NewWeight(n int) Weight { return Weight{n - DefaultWeight} }

// Int returns the weight as a number.
func (w Weight) Int() int { return w.aboveDefault + DefaultWeight }

// Equal is the same as ==. Without it, go-cmp would panic on any value that holds an upstream.
func (w Weight) Equal(other Weight) bool { return w == other }

// String implements [fmt.Stringer].
func (w Weight) String() string { return strconv.Itoa(w.Int()) }

// MarshalJSON implements [json.Marshaler].
func (w Weight) MarshalJSON() ([]byte, error) { return []byte(w.String()), nil }

// UnmarshalJSON implements [json.Unmarshaler].
func (w *Weight) UnmarshalJSON(data []byte) error {
	n := w.Int()
	if err := json.Unmarshal(data, &n); err != nil {
		return err
	}
	*w = NewWeight(n)
	return nil
}

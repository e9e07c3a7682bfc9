// Package interop keeps the libraries that the tests pin, but that no tool imports, in go.mod.
package interop

import _ "github.com/transparency-dev/tessera"

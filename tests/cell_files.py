"""Small CellML files for tests, written from equations in Python's notation, and the same cell for SciPy."""

import ast

import numpy as np
from scipy.integrate import solve_ivp

_TAGS = {ast.Add: "plus", ast.Sub: "minus", ast.Mult: "times", ast.Div: "divide", ast.Pow: "power", ast.Lt: "lt"}
_UNITS = """<units name="ms"><unit prefix="milli" units="second"/></units>
<units name="mV"><unit prefix="milli" units="volt"/></units>"""
_ANNOTATION = """<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><rdf:Description rdf:about="#{0}">
<is xmlns="http://biomodels.net/biology-qualifiers/"
 rdf:resource="https://chaste.comlab.ox.ac.uk/cellml/ns/oxford-metadata#{0}"/></rdf:Description></rdf:RDF>"""


def _mathml(node):
    match node:
        case ast.Constant(value=number):
            return f'<cn cellml:units="dimensionless">{np.format_float_positional(number, trim="0")}</cn>'
        case ast.Name(id=name):
            return f"<ci>{name}</ci>"
        case ast.UnaryOp(operand=operand):
            return f"<apply><minus/>{_mathml(operand)}</apply>"
        case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]):
            return f"<apply><{_TAGS[type(op)]}/>{_mathml(left)}{_mathml(right)}</apply>"
        case ast.IfExp(test=test, body=body, orelse=other):
            piece = f"<piece>{_mathml(body)}{_mathml(test)}</piece>"
            return f"<piecewise>{piece}<otherwise>{_mathml(other)}</otherwise></piecewise>"
        case ast.Call(func=ast.Name(id="dot"), args=[state]):
            return f"<apply><diff/><bvar><ci>time</ci></bvar>{_mathml(state)}</apply>"
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return f"<apply><{name}/>{_mathml(argument)}</apply>"


def cellml(components, version="1.0", annotations=None):
    """Each component has lines `NAME UNIT [VALUE]`, `NAME UNIT from COMPONENT`, and equations `LEFT = RIGHT`."""
    parts, links = [], {}
    for component, text in components.items():
        variables, equations = [], []
        for line in filter(None, map(str.strip, text.splitlines())):
            if "=" in line:
                sides = (_mathml(ast.parse(side.strip(), mode="eval").body) for side in line.split("="))
                equations.append(f"<apply><eq/>{''.join(sides)}</apply>")
                continue
            name, unit, *rest = line.split()
            is_linked = rest[:1] == ["from"]
            if is_linked:
                links.setdefault(tuple(sorted((component, rest[1]))), []).append(name)
            direction = "in" if is_linked else "out"
            details = 'interface="public"' if version == "2.0" else f'public_interface="{direction}"'
            details += f' initial_value="{rest[0]}"' if len(rest) == 1 else ""
            term = (annotations or {}).get(f"{component}.{name}")
            details += f' cmeta:id="{term}">{_ANNOTATION.format(term)}' if term else ">"
            variables.append(f'<variable name="{name}" units="{unit}" {details}</variable>')
        math = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{"".join(equations)}</math>' if equations else ""
        parts.append(f'<component name="{component}">{"".join(variables)}{math}</component>')
    for (first, second), names in links.items():
        pair = f'component_1="{first}" component_2="{second}"'
        head = f"<connection {pair}>" if version == "2.0" else f"<connection><map_components {pair}/>"
        maps = "".join(f'<map_variables variable_1="{name}" variable_2="{name}"/>' for name in names)
        parts.append(f"{head}{maps}</connection>")
    space = f"http://www.cellml.org/cellml/{version}#"
    spaces = f'xmlns="{space}" xmlns:cellml="{space}" xmlns:cmeta="http://www.cellml.org/metadata/1.0#"'
    return "\n".join([f'<model name="sample" {spaces}>', _UNITS, *parts, "</model>"])


def squid(time="ms", potential="mV", gate_time=None):
    """Hodgkin and Huxley's axon, at rest at -65 mV, with its own stimulus at 3 ms."""
    milliseconds = {"ms": 1, "second": 1000}
    scale, gate_time = {"mV": 1, "volt": 1000}[potential], gate_time or time
    gates = {
        "m": (0.053, "0.1*(U + 40)/(1 - exp(-(U + 40)/10))", "4*exp(-(U + 65)/18)"),
        "h": (0.596, "0.07*exp(-(U + 65)/20)", "1/(1 + exp(-(U + 35)/10))"),
        "n": (0.318, "0.01*(U + 55)/(1 - exp(-(U + 55)/10))", "0.125*exp(-(U + 65)/80)"),
    }
    membrane = f"""
        time {time} from clock
        U {potential} {-65 / scale}
        g_Na dimensionless 120
        g_K dimensionless 36
        ratio dimensionless 120
        g_L dimensionless
        push dimensionless 30
        I_stim ampere
        g_L = g_K/ratio
        I_stim = push if abs({milliseconds[time]}*time - 3.25) < 0.25 else 0
        dot(U) = {milliseconds[time] / scale}*(I_stim - ionic)
        ionic dimensionless
        ionic = g_Na*m**3*h*({scale}*U - 50) + g_K*n**4*({scale}*U + 77) + g_L*({scale}*U + 54.4)
    """ + "\n".join(f"{name} dimensionless from {name}_gate" for name in gates)
    return {"clock": f"time {time}", "membrane": membrane} | {
        f"{name}_gate": f"""
            time {gate_time} from clock
            U mV from membrane
            speed dimensionless 1
            {name} dimensionless {start}
            dot({name}) = {milliseconds[gate_time]}*speed*({alpha}*(1 - {name}) - {beta}*{name})
        """
        for name, (start, alpha, beta) in gates.items()
    }


SQUID_AT_REST = np.array([-65, 0.053, 0.596, 0.318])


def squid_rates(_, state, stimulus=0.0, g_K=36.0):
    v, m, h, n = state
    return [
        stimulus - 120 * m**3 * h * (v - 50) - g_K * n**4 * (v + 77) - g_K / 120 * (v + 54.4),
        0.1 * (v + 40) / -np.expm1(-(v + 40) / 10) * (1 - m) - 4 * np.exp(-(v + 65) / 18) * m,
        0.07 * np.exp(-(v + 65) / 20) * (1 - h) - h / (1 + np.exp(-(v + 35) / 10)),
        0.01 * (v + 55) / -np.expm1(-(v + 55) / 10) * (1 - n) - 0.125 * np.exp(-(v + 65) / 80) * n,
    ]


def squid_after(end, state=SQUID_AT_REST, g_K=36.0):
    """The state at `end`, with 40 mV/ms during the first 0.5 ms."""
    for span, stimulus in (((0, 0.5), 40), ((0.5, end), 0)):
        state = solve_ivp(squid_rates, span, state, "LSODA", args=(stimulus, g_K), rtol=1e-9, atol=1e-11).y[:, -1]
    return state

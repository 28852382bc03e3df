<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="village" timeUnits="day" substanceUnits="item" extentUnits="item" name="Worms in two sites">
    <annotation>
      <schisto:run xmlns:schisto="urn:schisto:run" start="0" until="4" every="2" outputs="infected cost_low cost cost_high" version="0.1.0" model_hash="f757c0637245130b8ee00b0fac1359a6a0348b46611f7166bde88d35739c9f7e" options="{&quot;scenario&quot;: &quot;protected&quot;, &quot;scheme&quot;: &quot;ode&quot;, &quot;stochastic&quot;: false}" />
    </annotation>
    <listOfFunctionDefinitions>
      <functionDefinition id="just_after" name="so that a report at that time precedes the event">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <lambda>
            <bvar>
              <ci>moment</ci>
            </bvar>
            <apply>
              <plus />
              <ci>moment</ci>
              <apply>
                <times />
                <cn type="e-notation">1<sep />-12</cn>
                <apply>
                  <abs />
                  <ci>moment</ci>
                </apply>
              </apply>
            </apply>
          </lambda>
        </math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfUnitDefinitions>
      <unitDefinition id="day">
        <listOfUnits>
          <unit kind="second" exponent="1" scale="0" multiplier="86400" />
        </listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="people_space" spatialDimensions="3" size="1" units="dimensionless" constant="true" />
    </listOfCompartments>
    <listOfSpecies>
      <species id="S_lake" compartment="people_space" initialAmount="100" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" name="S [site=lake]" />
      <species id="S_canal" compartment="people_space" initialAmount="100" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" name="S [site=canal]" />
      <species id="I_lake" compartment="people_space" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" name="I [site=lake]" />
      <species id="I_canal" compartment="people_space" initialAmount="0" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false" name="I [site=canal]" />
    </listOfSpecies>
    <listOfParameters>
      <parameter id="k_lake" constant="false" name="infection [site=lake]" />
      <parameter id="k_canal" constant="false" name="infection [site=canal]" />
      <parameter id="start" value="100" constant="true" />
      <parameter id="protect_share" value="0.5" constant="true" name="protect.share" />
      <parameter id="cost_low" value="0" constant="false" />
      <parameter id="cost_high" value="0" constant="false" />
      <parameter id="protect_active" value="0" constant="false" name="1 while the control is active" />
      <parameter id="cost" constant="false" />
      <parameter id="infected" constant="false" />
      <parameter id="people_lake" constant="false" name="people [site=lake]" />
      <parameter id="people_canal" constant="false" name="people [site=canal]" />
    </listOfParameters>
    <listOfInitialAssignments>
      <initialAssignment symbol="S_lake">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <ci>start</ci>
        </math>
      </initialAssignment>
      <initialAssignment symbol="S_canal">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <ci>start</ci>
        </math>
      </initialAssignment>
    </listOfInitialAssignments>
    <listOfRules>
      <assignmentRule variable="k_lake">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <times />
            <cn>0.09999999999999999</cn>
            <piecewise>
              <piece>
                <apply>
                  <minus />
                  <cn>1</cn>
                  <ci>protect_share</ci>
                </apply>
                <apply>
                  <neq />
                  <ci>protect_active</ci>
                  <cn>0</cn>
                </apply>
              </piece>
              <otherwise>
                <cn>1</cn>
              </otherwise>
            </piecewise>
          </apply>
        </math>
      </assignmentRule>
      <assignmentRule variable="k_canal">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <times />
            <cn>0.19999999999999998</cn>
            <piecewise>
              <piece>
                <apply>
                  <minus />
                  <cn>1</cn>
                  <ci>protect_share</ci>
                </apply>
                <apply>
                  <neq />
                  <ci>protect_active</ci>
                  <cn>0</cn>
                </apply>
              </piece>
              <otherwise>
                <cn>1</cn>
              </otherwise>
            </piecewise>
          </apply>
        </math>
      </assignmentRule>
      <rateRule variable="cost_low">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <piecewise>
            <piece>
              <apply>
                <times />
                <cn>10</cn>
                <ci>protect_share</ci>
              </apply>
              <apply>
                <neq />
                <ci>protect_active</ci>
                <cn>0</cn>
              </apply>
            </piece>
            <otherwise>
              <cn>0</cn>
            </otherwise>
          </piecewise>
        </math>
      </rateRule>
      <rateRule variable="cost_high">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <piecewise>
            <piece>
              <apply>
                <times />
                <cn>10</cn>
                <ci>protect_share</ci>
              </apply>
              <apply>
                <neq />
                <ci>protect_active</ci>
                <cn>0</cn>
              </apply>
            </piece>
            <otherwise>
              <cn>0</cn>
            </otherwise>
          </piecewise>
        </math>
      </rateRule>
      <assignmentRule variable="cost">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <plus />
            <apply>
              <times />
              <cn>0.5</cn>
              <ci>cost_high</ci>
            </apply>
            <apply>
              <times />
              <cn>0.5</cn>
              <ci>cost_low</ci>
            </apply>
          </apply>
        </math>
      </assignmentRule>
      <assignmentRule variable="infected">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <plus />
            <ci>I_lake</ci>
            <ci>I_canal</ci>
          </apply>
        </math>
      </assignmentRule>
      <assignmentRule variable="people_lake">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <plus />
            <ci>I_lake</ci>
            <ci>S_lake</ci>
          </apply>
        </math>
      </assignmentRule>
      <assignmentRule variable="people_canal">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply>
            <plus />
            <ci>I_canal</ci>
            <ci>S_canal</ci>
          </apply>
        </math>
      </assignmentRule>
    </listOfRules>
    <listOfReactions>
      <reaction id="infection_lake" reversible="false" name="infection [site=lake]">
        <listOfReactants>
          <speciesReference species="S_lake" stoichiometry="1" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="I_lake" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>S_lake</ci>
              <ci>k_lake</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="infection_canal" reversible="false" name="infection [site=canal]">
        <listOfReactants>
          <speciesReference species="S_canal" stoichiometry="1" constant="true" />
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="I_canal" stoichiometry="1" constant="true" />
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times />
              <ci>S_canal</ci>
              <ci>k_canal</ci>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
    <listOfEvents>
      <event id="protect_starts" useValuesFromTriggerTime="false" name="protect starts">
        <trigger initialValue="true" persistent="false">
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <gt />
              <csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>
              <apply>
                <ci>just_after</ci>
                <cn>0</cn>
              </apply>
            </apply>
          </math>
        </trigger>
        <priority>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <cn>1</cn>
          </math>
        </priority>
        <listOfEventAssignments>
          <eventAssignment variable="protect_active">
            <math xmlns="http://www.w3.org/1998/Math/MathML">
              <cn>1</cn>
            </math>
          </eventAssignment>
        </listOfEventAssignments>
      </event>
    </listOfEvents>
  </model>
</sbml>
